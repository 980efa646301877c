"""Stands for your own code, which knows nothing of farm: a particle in a double well that runs until it leaves a range.

It reads its settings from the file `input`, and prints the step and x at the start and at the end.
"""

import random

with open("input") as file:
    settings = dict(line.split(" = ") for line in file.read().splitlines())
with open(settings["configuration"]) as file:
    x = float(file.read())

noise = random.Random(int(settings["seed"]))
low, high = float(settings["stop_below"]), float(settings["stop_from"])
DT, EPSILON = 0.1, 0.2

print(f"step 0 x {x!r}")
for step in range(1, int(settings["most_steps"]) + 1):  # noqa: B007
    x += (x - x**3) * DT + noise.gauss(0, (EPSILON * DT) ** 0.5)
    if x < low or x >= high:
        break
print(f"step {step} x {x!r}")

with open("last.dat", "w") as file:
    file.write(repr(x))
