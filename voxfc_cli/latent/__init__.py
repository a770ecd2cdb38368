"""The paper's model: Step 1, the pair statistic and the full likelihood, on arrays.

The model is that of Zhao, Reich and Hector (arXiv:2508.11213). One scan of one region is an array
Z of T volumes × n voxels, standardised so that it has no unit. Its covariance is

    Σ = λ² I ⊗ J + σ² R̃ ⊗ R_s + τ² I,    λ² + σ² + τ² = 1

The three terms are a signal that the region's voxels share, a local field, and white noise, which
spatial statistics calls the nugget. Step 1 fits θ = (λ², σ², τ², ψ, φ) for each region in each
group. Step 2 fits the correlation ρ of two regions' signals.

The modules share this notation:

    J     the n × n matrix of ones
    D     the distances between the voxels, in mm
    R_s   the spatial correlation exp(−D/ψ), where the range ψ is in mm
    R_t   the AR(1) correlation φ^lag of the kept volumes, where lags are in volumes
    T′    T − 1 for a centred scan, from which each voxel's mean was removed, and otherwise T
    Q     T × T′ orthonormal columns: orthogonal to the constant for a centred scan, otherwise I
    Z̃     QᵀZ, the data of the restricted likelihood
    R̃     QᵀR_tQ, scaled to a mean diagonal of 1

The deviance is −2 log L. The search for θ works on a point (λ², s, log ψ, φ), where
s = τ²/(1 − λ²) is the nugget's share of the variance that is not signal.
"""
