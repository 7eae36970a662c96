"""Send over 2 GiB from rank 0 to rank 1, by both ways that particles and samples travel."""

import numpy as np
from mpi4py import MPI

from yt_tessvel._runtime.mpi import MPICommunicator

SIZE = 2**31 + 8
comm = MPICommunicator(MPI.COMM_WORLD)
array = np.zeros(0 if comm.rank else SIZE, np.uint8)  # untouched pages take no memory
array[-1:] = 7
arrived = comm.alltoall([array[:0], array])[0]
assert comm.rank == 0 or (len(arrived), arrived[-1]) == (SIZE, 7)
del arrived
replies = []
jobs = [] if comm.rank else [lambda: replies.extend(comm.call_remote({1: (array,)}, "look"))]
comm.run(jobs, lambda: None, {"look": lambda sent: (len(sent), sent[-1])})
assert comm.rank == 1 or replies == [(SIZE, 7)]
