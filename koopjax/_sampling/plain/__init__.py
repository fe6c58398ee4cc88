"""Samplers written out by hand for the paper's fit: least squares on DMD or quadratic EDMD, with white noise.

They form the normal equations of the whitened problem directly (P1 in docs/derivation.md),

    A = signal + η_x · noise_to_regressors        B = residual + η_y − η_x · noise_to_prediction

and solve D = (A'A)⁻¹A'B. That is several times faster than going through the Gram matrix.
"""
