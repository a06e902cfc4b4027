head: auto
hidden: null
beta: null
