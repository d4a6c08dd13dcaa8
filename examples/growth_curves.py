"""Do subjects differ in how fast they slow down, and do the slow starters also slow down faster?"""

import bvc

data = bvc.datasets.load("sleepstudy")
model = bvc.Model("reaction ~ days + (days|subject)", data)
print(model.test_against(bvc.Model("reaction ~ days + (1|subject)", data)))

post = model.sample(seed=1)
print(post)
print("P(correlation > 0) =", post.probability("correlation", "Intercept,days|subject", above=0))
for day in (0, 9):
    print(
        f"Share of subjects on day {day}:", post.summary(at={"days": day}).loc["share", "subject"]["estimate"]
    )

bvc.plots.lines(post)[0].figure.savefig("lines.png")
bvc.plots.densities(post, "correlation")[0].figure.savefig("correlation.png")
