import os


class _T:
    shrink = 1.0
    dshrink = 2.0
    rho = 1.2
    alpha = 1.6
    sweeps = 2
    steps = 20
    add = 20
    degree = 3
    buffer = 3
    d0 = 1.0
    gamma = 0.0
    exact = 0
    patience = 0.3
    rrgap = 0.01
    rrfrac = 0.15
    rrit = 100
    pin = 1
    maxit = 1000
    rootit = 2000
    mid = 0.5
    verbose = 0
    margin = 0.0
    score = 0
    septol = 1e-3
    tilt = 0.0
    minit = 40

    def __getattr__(self, k):
        return 0


T = _T()
for kv in os.environ.get("T", "").split():
    k, v = kv.split("=")
    setattr(T, k, eval(v))
