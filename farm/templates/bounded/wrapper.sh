#!/bin/sh
# Stands between farm and a program that stops by itself. Each call runs in a new folder, which holds state.0.
set -eu
python=$1 seed=$2 low=$3 high=$4 steps=$5

# The program must stop after the first step with λ < low or λ >= high, or else after `steps`.
cat > input <<END
configuration = state.0
seed = $seed
stop_below = $low
stop_from = $high
most_steps = $steps
END
"$python" -S simulate.py > log

# farm reads lines of a step and its λ, the first for step 0 and the last for step N, and then the file state.N.
awk '$1 == "step" { print $2, $4 }' log > order.txt
mv last.dat "state.$(awk 'END { print $1 }' order.txt)"
