"""The loops that take the steps, and all that compiles them: SIMD lanes, serial loops, maths and random streams."""
