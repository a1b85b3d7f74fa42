// What tsc leaves undone: the web pages, the command's bundle and execute bit, and the JSON Schema of the configuration.
import { chmodSync, writeFileSync } from 'node:fs';
import { build } from 'vite';
import { z } from 'zod';
import { configSchema } from '../dist/core/config/schema.js';
import { bundleCommand } from './bundle-command.js';

await build({ root: 'console/web' });
await bundleCommand();
chmodSync('dist/cli/main.js', 0o755);
const schema = z.toJSONSchema(configSchema, { io: 'input', target: 'draft-7' });
// A section whose lines are all commented out is null, which the loader takes for empty.
for (const section of Object.values(schema.properties))
  if (section.type === 'object') section.type = ['object', 'null'];
writeFileSync('custos.schema.json', `${JSON.stringify({ title: 'Custos configuration', ...schema }, null, 1)}\n`);
