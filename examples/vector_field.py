"""A model without flows: only the change of each compartment."""

import tbjax

S, I = tbjax.Compartment("S"), tbjax.Compartment("I")


def change(t, y, p):
    net = p.transmission_rate * y[S] * y[I] - p.recovery_rate * y[I]
    return {S: -net, I: net}


model = tbjax.Model(
    name="sis",
    compartments=[S, I],
    parameters=[
        tbjax.Parameter("transmission_rate", 0.6, tbjax.lognormal(0.4, 0.9)),
        tbjax.Parameter("recovery_rate", 0.4),
    ],
    vector_field=change,
    outputs=lambda y, moved, p: {"prevalence": y.per_100k(y[I])},
    start=lambda p: {S: 0.999, I: 0.001},
    start_year=2000,
)
