"""The HELICS federates: thin programs over cosim."""
