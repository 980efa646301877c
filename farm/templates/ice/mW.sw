# The mW model of water, as a Stillinger-Weber potential in kcal/mol and Å.
# Molinero and Moore, J. Phys. Chem. B 113, 4008 (2009).
#          epsilon sigma   a     lambda  gamma  cos(theta)     A            B             p    q    tolerance
mW mW mW   6.189   2.3925  1.80  23.15   1.20   -0.333333333   7.049556277  0.6022245584  4.0  0.0  0.0
