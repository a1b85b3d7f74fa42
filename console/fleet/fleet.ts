import type { Registry } from 'prom-client';
import type { NatsConfig } from '../../core/config/nats.js';
import type { Lifetime } from '../../core/lifetime.js';
import type { Logger } from '../../core/logger.js';
import { Link } from '../../queue/nats/link.js';
import { observeLink } from '../../queue/nats/metrics.js';
import { CONSOLE } from '../../recorder/orders.js';
import type { Custody } from '../custody.js';
import { countersIn } from '../metrics.js';
import { Copier, TEND_MS } from './copier.js';

/** Reads the files that may need root. Gives the way to begin copying the fleet's logs. */
export function prepareFleet(
  config: NatsConfig,
  logger: Logger,
): (custody: Custody, lifetime: Lifetime, registry: Registry) => void {
  const link = new Link(config, CONSOLE, logger);
  return (custody, lifetime, registry) => {
    const copier = new Copier(custody, link);
    lifetime.onStop(
      () => link.close(),
      () => copier.close(),
    );
    lifetime.repeat(TEND_MS, () => copier.tend());
    observeLink(registry, link, {});
    const counter = countersIn(registry);
    const { counts } = copier;
    counter(
      'copied_records_total',
      "Records that have been added to the copies of replicas' logs.",
      () => counts.records,
    );
    counter('parcels_refused_total', 'Parcels of a log that were not taken.', () => counts.refused + counts.ignored);
  };
}
