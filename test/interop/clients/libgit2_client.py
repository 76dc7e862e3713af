"""Usage: libgit2_client.py clone|shallow|fetch|push URL FOLDER"""
import sys

import pygit2


class Callbacks(pygit2.RemoteCallbacks):
    def credentials(self, url, username, allowed_types):
        return pygit2.KeypairFromAgent(username)

    def push_update_reference(self, refname, message):
        if message:
            raise RuntimeError(f"{refname}: {message}")


command, url, folder = sys.argv[1:]
if command in ("clone", "shallow"):
    pygit2.clone_repository(url, folder, depth=1 if command == "shallow" else 0, callbacks=Callbacks())
elif command == "fetch":
    pygit2.Repository(folder).remotes["origin"].fetch(callbacks=Callbacks())
else:
    remote = pygit2.Repository(folder).remotes.create_anonymous(url)
    remote.push(["refs/heads/main:refs/heads/pushed"], callbacks=Callbacks())
