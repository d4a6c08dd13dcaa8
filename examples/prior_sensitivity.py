"""With three sites and four workers, which conclusions survive the choice of prior?"""

import bvc
from bvc import priors

model = bvc.Model(
    "efficiency ~ 1 + (1|site) + (1|worker) + (1|site:worker)", bvc.datasets.load("worker_efficiency")
)
stated = priors.ByComponent({"site": priors.SdBelow(10, probability=0.95)})
result = bvc.sensitivity(
    model,
    {"default": priors.Neutral(), "half-t": priors.HalfT(), "ours": stated},
    ask={"the total SD is under 15": "sqrt(total) < 15"},
    seed=1,
)

print(*result.decisions["words"], *result.tipping["words"], sep="\n")
for component, words in result.verdicts.loc["sd", "words"].items():
    print(f"SD of {component}. {words}")
result.plot()[0].figure.savefig("priors.png")
bvc.report(model, "worker_efficiency.html", prior=stated, seed=1)
