"""Ray: starting it, connecting and submitting to it, handing tasks over and checking nodes."""
