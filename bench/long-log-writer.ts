// Writes so many decisions to a new gateway's log, in a process of its own, and tells its peak memory in MiB.
import { appendMany, openGatewayLog, someDecisions } from './decisions.js';

const [folder = '', count] = process.argv.slice(2);
const log = await openGatewayLog(folder);
await appendMany(log, someDecisions(), Number(count));
await log.close();
process.send?.(process.resourceUsage().maxRSS / 1024, () => process.disconnect());
