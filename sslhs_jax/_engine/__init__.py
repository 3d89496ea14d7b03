"""Takes replications of any method through their rounds.

Work is grouped in three ways:

- A *chunk* is a group of replications that run together.
- A *packet* is a fixed number of one run's points, which its method draws and summarises at once.
- A *batch* is what one `vmap` takes at a time: some of a round's packets, or the model's points.
"""
