"""Usage: dulwich_client.py clone|shallow|fetch|push URL FOLDER"""
import sys

from dulwich import porcelain

command, url, folder = sys.argv[1:]
if command in ("clone", "shallow"):
    porcelain.clone(url, folder, depth=1 if command == "shallow" else None)
elif command == "fetch":
    porcelain.fetch(folder, "origin")
else:
    porcelain.push(folder, url, "refs/heads/main:refs/heads/pushed")
