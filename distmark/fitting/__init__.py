"""What methods share: technology, first stage, instruments, second stage and inference."""
