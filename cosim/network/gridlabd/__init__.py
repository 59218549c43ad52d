"""GridLAB-D: its worker process, a .glm read into a `Feeder`, and a `Feeder` written as GLM."""
