"""A particle in a double well, as an outside program. Yours can be in any language.

Each call runs in a new folder. It reads state.0, takes some steps, and writes state.1, state.2 and so on.
It also writes order.txt, with a line for the order parameter, λ, of each state, beginning with state.0.
"""

import random
import sys

key, steps = int(sys.argv[1]), int(sys.argv[2])
noise = random.Random(key)  # all noise must come from the seed or key that is passed in
DT, EPSILON = 0.1, 0.3

with open("state.0") as file:
    x = float(file.read())
orders = [x]

for step in range(1, steps + 1):
    x += (x - x**3) * DT + noise.gauss(0, (EPSILON * DT) ** 0.5)
    with open(f"state.{step}", "w") as file:
        file.write(repr(x))  # any format, with everything that is needed to go on
    orders.append(x)

with open("order.txt", "w") as file:
    print(*orders, sep="\n", file=file)
