"""Share replications among hosts. Start this on each: `several_hosts.py ADDRESS HOSTS NUMBER`.

ADDRESS is a free `host:port` on host 0. Under Slurm, `jax.distributed.initialize()` needs none of
these arguments.
"""

import sys

import jax

import sslhs_jax as sj

address, hosts, number = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
jax.distributed.initialize(
    address, hosts, number, coordinator_bind_address=address, cluster_detection_method="deactivate"
)

# Every host makes the same call, and gets all the runs.
runs = sj.estimate(
    sj.problems.P1(), 2, key=0, budget=10_500, replications=50, devices=jax.devices()
)
print(f"Over {jax.device_count()} devices, the runs' standard deviation is {runs.mean.std()}")
