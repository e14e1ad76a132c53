"""The forms of output."""

from protocol.formats.styles import ReportStyle as ReportStyle
