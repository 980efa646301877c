"""From what a pilot measured to the best settings of each method, and a forecast of their cost."""
