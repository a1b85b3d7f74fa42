import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { unlessMissing } from '../../core/errors.js';
import { needs } from '../support/needs.js';
import { startDaemon } from '../support/programs.js';
import { scratch, until } from '../support/scratch.js';
import { siteOf } from '../support/site.js';
import { makeLink, runcVictim, victimIn } from '../support/workloads.js';

const RULE =
  'alert tcp-pkt any any -> any 4444 (msg:"Reverse shell"; flow:established; content:"uid=0(root)"; priority:1; sid:9000001;)\n';

const settings = (output) => `%YAML 1.1
---
max-pending-packets: 64
stats: { enabled: no }
stream: { checksum-validation: no }
flow-timeouts: { tcp: { new: 1, closed: 1 } }
af-packet: [{ interface: wire, threads: 1, cluster-id: 77, cluster-type: cluster_flow, checksum-checks: no }]
logging: { outputs: [{ file: { enabled: yes, filename: suricata.log } }] }
outputs:
  - eve-log: { enabled: yes, ${output}, types: [alert, flow] }
`;

for (const [way, filetype] of [
  ['file', 'regular'],
  ['socket', 'unix_stream'],
]) {
  t.test(
    `a real Suricata's alert, by ${way}, ends in a capture that holds the connection, and then a kill`,
    needs('root', 'runc', 'suricata'),
    async (t) => {
      const { near, far } = await makeLink(t);
      const [attacker, victim, bystander] = [
        await victimIn(t, near),
        await runcVictim(t, { network: far }),
        await runcVictim(t),
      ];
      const folder = scratch(t, { 'custos.rules': RULE });
      const eve = join(folder, 'eve');
      const rules = [{ when: { severity: 'high' }, tier: 'full', contain: 'kill' }, { tier: 'routine' }];
      const workloads = { bystander: bystander.workload, shop: { ...victim.workload, memory: 'core', window: '30s' } };
      const site = await siteOf(
        t,
        {},
        {
          signals: { suricata: { [way]: eve, rules } },
          workloads,
          files: { 'suricata.yaml': settings(`filetype: ${filetype}, filename: ${eve}`) },
        },
      );
      await site.start('worker');
      const places = ['-c', join(site.folder, 'suricata.yaml'), '-S', join(folder, 'custos.rules'), '-l', folder];
      startDaemon(t, 'nsenter', [`--net=${near}`, 'suricata', ...places, '--af-packet']);
      await until('Suricata to start', () =>
        unlessMissing(() => readFileSync(join(folder, 'suricata.log'), 'utf8'))?.includes('Engine started'),
      );

      if (way === 'file') {
        await victim.order(
          'run',
          "return import('node:net').then((net) => new Promise((done) => net.connect(5555, '10.77.0.1').on('error', () => done())))",
        );
        await until('its flow record', () => readFileSync(eve, 'utf8').includes('"dest_port":5555'));
      }
      await attacker.order('serve', 4444);
      const port = await victim.order('dial', '10.77.0.1 4444');
      await victim.order('say', 'uid=0(root)\n').catch(() => {});

      const incident = await site.closed();
      t.has(incident, { workload: 'shop', cause: 'signal', status: 'complete', contained: true });
      t.ok(incident.times.captured <= incident.times.contained);
      t.same([victim.isAlive(), bystander.isAlive()], [false, true]);
      const connection = (await site.json(incident, 'sockets.json')).sockets.find(
        ({ remote }) => remote?.port === 4444,
      );
      t.has(connection, {
        state: 'established',
        local: { address: '10.77.0.2', port },
        remote: { address: '10.77.0.1' },
        holders: [{ pid: victim.pid }],
      });
      t.has(await site.json(incident, 'alerts.jsonl'), { src_port: port, alert: { signature: 'Reverse shell' } });
      if (way === 'file') t.match(String(await site.read(incident, 'flows.jsonl')), '"dest_port":5555');
    },
  );
}
