"""Step 2: from each person's statistics to effects, errors and tests. All of it works on arrays.

`edges` hands blocks of pairs to each of the `methods`. A method states its estimating equation
(`equations`), which is solved on the design that all pairs share (`plan`). The `bootstrap` gives
the covariance, `small_sample` or `clusters` corrects it, and `effects` holds the result.
`permutation` gives family-wise p, and `networks` tests many pairs at once. `passes` joins the
blocks' results, whether they were found here or by shards.

Shapes are given in these words:
    pairs: Pairs of regions, also called edges.
    rows: Rows of the design. A row is a participant, or with --repeated one of their visits.
    units: What the bootstrap draws, which is the clusters if there are any and else the rows.
    columns: Columns of the orthonormal design `Plan.basis`, in whose coordinates β is held.
    contrasts: The linear combinations of β that are estimated, the coefficients among them.
    tests: The contrasts, followed by the joint tests of several contrasts at once.
    batch: Regressions that are solved at once, one for each pair or for each resample.
    draws: Permutations, or sets of random signs.
"""
