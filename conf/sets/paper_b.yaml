# @package selected_sets
# A reconstruction of case (b) from the paper's five curves, with p1 = 6.25 and p2 = 4: the set of
# case (c) less a hole. It is control invariant, yet its FRT takes in part of the hole.
initial:
  - -6.25 + v^2/2 <= p <= 6.25 - v^2/2
  - {type: complement, of: [-4 + v^2/2 <= p <= 4 - v^2/2, p >= -v^2/2]}
constraint: {type: ball, radius: 9}
