# @package selected_sets
# Case (a) of the paper: smooth, and not control invariant.
initial: {type: ball, radius: 4}
constraint: {type: ball, radius: 9}
