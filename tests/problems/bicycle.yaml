# Lane keeping with a steering angle under tan.
system:
  name: bicycle
  states: {offset: [-2.5, 2.5], heading: [-0.8, 0.8], speed: [3, 13]}
  controls: {steer: [-0.4, 0.4], push: [-3, 2]}
  disturbances: {crosswind: [-0.2, 0.2]}
  dynamics:
    offset: speed*sin(heading) + crosswind
    heading: speed*tan(steer)/2.7
    speed: push
sets:
  initial: {type: ellipsoid, center: [0.3, 0, 8], radii: [0.7, 0.2, 1.5]}
  constraint: [abs(offset) <= 1.8, speed <= 12]
gamma: 2
