"""Synthetic encounter records, calibrated to the published CHIME tables."""

from transglmc.ehr.synthetic.records import SyntheticRecords, synthetic_records

__all__ = ["SyntheticRecords", "synthetic_records"]
