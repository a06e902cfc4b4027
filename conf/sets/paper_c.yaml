# @package selected_sets
# Case (c) of the paper with p1 = 6.25: control invariant, with two corners.
initial: -6.25 + v^2/2 <= p <= 6.25 - v^2/2
constraint: {type: ball, radius: 9}
