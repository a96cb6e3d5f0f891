"""`update_model`: a factor model, changed in its own variables.

With F = RRᵀ and F′ = RTRᵀ, and likewise for each block of linked assets in S, the problem is to
project the identity onto a product of PSD cones cut by the views (Malick, 2001).

    joint.py     the covariance of assets and factors together, on which views are stated
    cones.py     the blocks of a model, their roots, and the way back
    views.py     the views as one linear map on those blocks
    dual.py      the dual function, which Newton's method climbs
    curvature.py its Hessian, on a working set of the views
    solver.py    the steps of a call, and the audit
"""
