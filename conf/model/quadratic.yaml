# W = 1 - |L z + c|^2 + N(z)
head: quadratic
hidden: null
beta: null
