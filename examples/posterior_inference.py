"""How much of the variation in the blood pH of mice comes from dams and from sires?"""

import bvc

model = bvc.Model("ph ~ 1 + (1|dam/sire)", bvc.datasets.load("blood_ph"))
post = model.sample(seed=1)
print(post)

print(post.derive({"CV, %": "100 * sqrt(total) / mean", "sire heritability": "4 * `dam:sire` / total"}))
print("P(dams explain over 30%) =", post.probability("share", "dam", above=0.3))

post.save("blood_ph.nc")
bvc.plots.densities(post)[0].figure.savefig("blood_ph.png", dpi=110)
