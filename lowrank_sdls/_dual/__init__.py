"""The dual function: its value, gradient and Hessian at the multipliers y.

With W(y) = G − Σ y_i A_i and N = W₋ its negative part, the Lagrangian is least at X = W + N, and

    bound(y) = yᵀA(G) − ½‖A*y‖² + ½‖N‖² − σ(y)

is a concave lower bound on ½‖X − G‖² whose smooth part has gradient A(X). Only N depends on
the spectrum, and ‖G‖_F never appears. The duals here differ in how they come by N.
"""
