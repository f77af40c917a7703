"""What people read: the inspection, the summary and plots."""
