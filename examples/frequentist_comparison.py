"""REML says that these batches do not vary, and ANOVA gives a negative variance. What is known?"""

import bvc

model = bvc.Model("yield ~ 1 + (1|batch)", bvc.datasets.load("dyestuff2"))
comparison = bvc.compare(model, ["reml", "ml", "henderson3"], seed=1)
print(comparison)
print(model.test("batch"))
print(model.interval("icc", "batch", side="upper"))
comparison.plot()[0].figure.savefig("comparison.png")
