// The column names are each data set's own, and docs/planning.md credits them. Which column fills which
// element is this project's choice: the paper does not give its adapters. A ground-truth label is no verdict.
import type { Mapping } from './mapping.js';

const names = (text: string): string[] => text.trim().split(/\s+/);

export const CUSTOS: Mapping = {
  where: { type: 'decision' },
  empty: [],
  identity: ['principal.sub'],
  identityAttributes: ['device', 'session', 'certificate', 'actors'],
  action: ['action'],
  resource: ['resource'],
  riskContext: ['risk'],
  verdict: ['verdict'],
  time: ['time'],
  cures: {
    identity: 'Requests without a valid token or client certificate have none.',
    identityAttributes: 'Have tokens name the device or the session, by default as device_id and sid.',
    riskContext: 'Give requests a risk: by a claim of the token, by gateway.riskHeader, or from the policy.',
  },
};

export const SHIPPED: Readonly<Record<string, Mapping>> = {
  custos: CUSTOS,
  cert: { identity: ['user'], action: ['activity'], resource: ['pc'], time: ['date'] },
  lanl: {
    columns: [
      'time',
      'source user@domain',
      'destination user@domain',
      'source computer',
      'destination computer',
      'authentication type',
      'logon type',
      'authentication orientation',
      'success/failure',
    ],
    identity: ['source user@domain'],
    identityAttributes: ['source computer'],
    action: ['authentication orientation'],
    resource: ['destination computer'],
    riskContext: ['authentication type', 'logon type'],
    verdict: ['success/failure'],
    time: ['time'],
  },
  'nsl-kdd': {
    columns: names(`
      duration protocol_type service flag src_bytes dst_bytes land wrong_fragment urgent hot num_failed_logins
      logged_in num_compromised root_shell su_attempted num_root num_file_creations num_shells num_access_files
      num_outbound_cmds is_host_login is_guest_login count srv_count serror_rate srv_serror_rate rerror_rate
      srv_rerror_rate same_srv_rate diff_srv_rate srv_diff_host_rate dst_host_count dst_host_srv_count
      dst_host_same_srv_rate dst_host_diff_srv_rate dst_host_same_src_port_rate dst_host_srv_diff_host_rate
      dst_host_serror_rate dst_host_srv_serror_rate dst_host_rerror_rate dst_host_srv_rerror_rate class difficulty`),
    action: ['protocol_type'],
    resource: ['service'],
    riskContext: ['flag', 'num_failed_logins', 'num_compromised'],
  },
  'unsw-nb15': { action: ['proto'], resource: ['service'], riskContext: ['state', 'ct_state_ttl'] },
  'unsw-nb15-raw': {
    columns: names(`
      srcip sport dstip dsport proto state dur sbytes dbytes sttl dttl sloss dloss service Sload Dload Spkts Dpkts
      swin dwin stcpb dtcpb smeansz dmeansz trans_depth res_bdy_len Sjit Djit Stime Ltime Sintpkt Dintpkt tcprtt
      synack ackdat is_sm_ips_ports ct_state_ttl ct_flw_http_mthd is_ftp_login ct_ftp_cmd ct_srv_src ct_srv_dst
      ct_dst_ltm ct_src_ltm ct_src_dport_ltm ct_dst_sport_ltm ct_dst_src_ltm attack_cat Label`),
    action: ['proto'],
    resource: ['dstip'],
    riskContext: ['state', 'ct_state_ttl'],
    time: ['Stime'],
  },
  'cic-ddos2019': {
    action: ['Protocol'],
    resource: ['Destination IP'],
    riskContext: ['Flow Packets/s', 'SYN Flag Count', 'RST Flag Count'],
    time: ['Timestamp'],
  },
};
