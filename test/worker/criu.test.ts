import t from 'tap';
import { reasonIn } from '../../worker/collectors/criu.js';
import { scratch } from '../support/scratch.js';

t.test("a failure's reason leaves out only the errors after which CRIU carries on", async (t) => {
  const log = `Error (criu/util.c:1534): rlimit: Can't setup RLIMIT_NOFILE for self: Operation not permitted
Error (criu/tun.c:85): tun: Unable to create tun: No such file or directory
Error (criu/cr-dump.c:389): Can't get rlimit 0: Operation not permitted
Error (criu/cr-dump.c:1584): Dump core (pid: 7) failed with -1
Error (criu/cr-dump.c:1975): Dumping FAILED.`;
  t.equal(
    reasonIn(scratch(t, { 'dump.log': log }), ''),
    "Can't get rlimit 0: Operation not permitted; Dump core (pid: 7) failed with -1",
  );
});
