"""The batched driver: storage, progress, checkpoints and executors."""
