"""The study folders of earlier releases. Only `study/job.py` calls these modules."""
