# W = h_C + u^2
head: paper
hidden: null
beta: null
