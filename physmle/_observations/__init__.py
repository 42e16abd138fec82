"""What was measured: where and when, in which replicate, and with what noise and regression."""
