"""The main job: a d × k matrix of weights."""
