H = dict(tol=0.01, boost=10.0, temp=0.1, ends=0.33, fresh=0.15, power=0.5, memory=0.05, lo=0.2, hi=0.8, floor=0.1,
         press=3.0, near=1.0, first=60.0, patience=30.0, al=1.0, eta=15.0, bias=1.0, noise=0.3, pn=0.5, cr=0.5, crowd=1.0)
