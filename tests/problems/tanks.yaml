# A pump that can only fill, and square roots that end at the domain's edge.
system:
  name: tanks
  states: {upper: [0, 2], lower: [0, 2]}
  controls: {pump: [0, 0.02]}
  dynamics:
    upper: pump - 0.01*sqrt(upper)
    lower: 0.01*sqrt(upper) - 0.012*sqrt(lower)
sets:
  initial: {type: box, low: [0.5, 0.9], high: [0.8, 1.2]}
  constraint: [0.2 <= upper <= 1.8, 0.3 <= lower <= 1.5]
gamma: 0.02
