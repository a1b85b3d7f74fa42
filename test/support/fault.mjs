// Loaded into a worker with --import. FAULT="SIGKILL after hold.active" makes it signal itself around that record's write.
// Marks with commas between them must all be in that write.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';

const [signal, when, mark] = process.env.FAULT.split(' ');
const write = fs.writeSync;
let sprung = false;

fs.writeSync = (fd, data, ...rest) => {
  if (
    sprung ||
    !Buffer.isBuffer(data) ||
    !data.includes('"prev":') ||
    !mark.split(',').every((each) => data.includes(`:"${each}"`))
  )
    return write(fd, data, ...rest);
  sprung = true;
  if (when === 'before') process.kill(process.pid, signal);
  const written = write(fd, data, ...rest);
  if (when === 'after') process.kill(process.pid, signal);
  return written;
};
syncBuiltinESMExports();
