# @package selected_sets
# Case (d) of the paper with p1 = 6.25, so r = 4: smooth and control invariant.
# The third part adds no state; it keeps the level above 0 where the halves meet.
initial:
  type: union
  of:
    - - &upper [p <= 6.25 - v^2/2, {type: union, of: [((p + 2.25)^2 + v^2)/8 <= 2, p >= -1.25]}]
      - v >= 0
    - - &lower [p >= -6.25 + v^2/2, {type: union, of: [((p - 2.25)^2 + v^2)/8 <= 2, p <= 1.25]}]
      - v <= 0
    - [*upper, *lower]
constraint: {type: ball, radius: 9}
