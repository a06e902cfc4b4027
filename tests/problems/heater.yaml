# One state, in kelvin and seconds.
system:
  name: heater
  states: {T: [280, 310]}
  controls: {power: [0, 2000]}
  disturbances: {outside: [268, 283]}
  dynamics:
    T: (power - 60*(T - outside))/4e5
sets:
  initial: {type: box, low: [292], high: [295]}
  constraint: 290 <= T <= 298
gamma: 1e-3
