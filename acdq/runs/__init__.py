"""Run folders: their record, their checkpoints, and who may write to them."""
