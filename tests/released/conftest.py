collect_ignore = ["make.py"]
