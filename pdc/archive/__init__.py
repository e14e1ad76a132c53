"""The archive: a journal that is synced twice a second, and the Parquet that it is compacted into."""
