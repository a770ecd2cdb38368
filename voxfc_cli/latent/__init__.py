"""The paper's model: Step 1, the pair statistic and the full likelihood, on arrays."""
