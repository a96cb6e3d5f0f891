"""`update_model`: a factor model whose parts move on a logarithmic scale.

With F = RRᵀ, the factor covariance becomes exp(c) R exp(H) Rᵀ, and likewise each block of the
specific covariance. Some assets are also rescaled, by exp(d/2). The update has the least logarithms
that meet the views. docs/mathematics.md states the problem in full.

    joint.py           the covariance of assets and factors together, on which views are stated
    blocks.py          the blocks of a model, their roots, and the way back
    views.py           the views as one linear map on those blocks
    single_assets.py   which assets the views single out, and what rescaling those does
    parts.py           what may move, and the layout of the logarithms
    logarithms.py      a model at some logarithms: its cost, its views' values, and their slopes
    curvature.py       the matrix of a step, on a working set of the views
    iteration.py       the Gauss–Newton method
    contradictions.py  a proof, if the views cannot hold

`_api/updating.py` has the steps of a call, and the audit.
"""
