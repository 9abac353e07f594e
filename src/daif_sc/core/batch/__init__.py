"""Finding and removing the effects of batches, by empirical Bayes.

A cell of batch `b` in state `s` has the factors

    centre[s] + effect[b] + departure[b, s] + noise.

Each batch has its own shares of the states, so its mix of types is no effect of it. Effects and departures are drawn
from normal priors around zero, whose variances are learnt from all batches, and departures vary smoothly between
neighbouring states. What is removed is their posterior mean. So an effect that the data does not prove shrinks to
nothing, and a state that no other batch has gets its batch's effect, and only what its neighbours tell of a departure.

`departures` fits this model by EM, and `shrinkage` holds its priors. EM finds the nearest optimum, so `matching` and
`transport` search for its start. A batch for which they find none is left as it is. `features` carries the effect from
the factors to each feature. `effects` takes a reference through these steps, and `query` takes new cells through them.
"""
