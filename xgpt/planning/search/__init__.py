"""Finds the schedule with the highest throughput within the bounds.

Start at `planner.plan`, which takes a `problem.Problem` through these steps:

1. `shapes` lists the ways to arrange the workers. `space` places the layers on them, and makes a `grid.Grid` for each
   policy, layout and number of micro-batches. Each point of a grid is one schedule.
2. `candidates` finds each grid's best point by `branch_and_bound`, from the closed form's fast estimates.
3. `finalists` chooses the candidates that are worth simulating, and `verifier` simulates and tunes them.
4. If no finalist meets the bounds, `refusal` tries the schedules with the lowest delays, and else words the error.

`ladder` repeats steps 2 and 3 for a short job, and `sizing` searches for the number of devices.
"""
