import java.io.File;
import org.eclipse.jgit.api.Git;
import org.eclipse.jgit.transport.PushResult;
import org.eclipse.jgit.transport.RefSpec;
import org.eclipse.jgit.transport.RemoteRefUpdate;

/** Usage: JGitClient clone|fetch|push URL FOLDER */
public class JGitClient {
  public static void main(String[] args) throws Exception {
    String command = args[0];
    File folder = new File(args[2]);
    if (command.equals("clone")) {
      Git.cloneRepository().setURI(args[1]).setDirectory(folder).call();
    } else if (command.equals("fetch")) {
      Git.open(folder).fetch().call();
    } else {
      RefSpec refspec = new RefSpec("refs/heads/main:refs/heads/pushed");
      for (PushResult result : Git.open(folder).push().setRemote(args[1]).setRefSpecs(refspec).call()) {
        for (RemoteRefUpdate update : result.getRemoteUpdates()) {
          if (update.getStatus() != RemoteRefUpdate.Status.OK) throw new Exception(update.toString());
        }
      }
    }
    System.exit(0);
  }
}
