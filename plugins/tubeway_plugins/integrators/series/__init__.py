"""Taylor's method for smooth models, with the whole loop over the arcs in machine code.

A step in the CR3BP takes about a microsecond, so a return to Python at each arc's end, event or
sample would cost more than the flight. `expansion` compiles a model's Taylor coefficients, `driver`
takes the steps and finds the events, and `stepper` passes arcs between them and a `Flight`.
"""
