import { InvalidArgumentError } from 'commander';
import { BYTE_UNITS } from '../core/config/values.js';
import { suggest } from '../core/suggest.js';
import { type ByElement, ELEMENTS, toWeights, WEIGHTS } from '../planning/coverage/weights.js';
import { tidy } from '../planning/rounding.js';

const NUMBER = /^((?:\d+(?:\.\d+)?|\.\d+)(?:e[+-]?\d{1,2})?) ?([a-z%]*)$/i;

/** Unlike the configuration's sizes, these are means, so a fraction of a byte is kept. */
function quantity(units: Record<string, number>, least: number, most: number, cure: string): (text: string) => number {
  return (text) => {
    const [, amount, unit = ''] = NUMBER.exec(text.trim()) ?? [];
    const value = Object.hasOwn(units, unit) ? Number(amount) * (units[unit] as number) : Number.NaN;
    if (!(value >= least && value <= most)) throw new InvalidArgumentError(cure);
    return Number.isInteger(value) ? value : tidy(value);
  };
}

export const perSecond = quantity({ '': 1 }, 0, 1e9, 'Give a number a second from 0 to 1e9, as in 500 or 0.05.');
export const share = quantity({ '': 1, '%': 0.01 }, 0, 1, 'Give a share from 0 to 1, as in 0.02 or 2%.');
export const size = quantity(BYTE_UNITS, 0, 2 ** 40, 'Give a size up to 1TiB, as in 445, 64KiB or 256MiB.');
export const days = quantity({ '': 1, d: 1 }, 0, 36_500, 'Give a number of days from 0 to 36500.');
export const factor = quantity({ '': 1 }, 1, 1e6, 'Give a number from 1 to 1000000.');

const OWN_WEIGHTS = `give ${ELEMENTS.length} numbers with commas between, not all 0, for ${ELEMENTS.join(', ')}.`;
const weight = quantity({ '': 1 }, 0, 1e6, `For your own weights, ${OWN_WEIGHTS}`);

export function weights(text: string): ByElement {
  if (Object.hasOwn(WEIGHTS, text)) return WEIGHTS[text as keyof typeof WEIGHTS];
  if (/^[a-z]/i.test(text)) throw new InvalidArgumentError(`${suggest(text, Object.keys(WEIGHTS))} Or ${OWN_WEIGHTS}`);
  const numbers = text.split(',').map(weight);
  if (numbers.length === ELEMENTS.length && numbers.some(Boolean)) return toWeights(numbers);
  throw new InvalidArgumentError(`For your own weights, ${OWN_WEIGHTS}`);
}
