export default {
  logLevel: 'warn',
  build: {
    outDir: '../../dist/console/web',
    emptyOutDir: true,
    // The content security policy allows nothing inline.
    assetsInlineLimit: 0,
    modulePreload: false,
    target: ['chrome123', 'firefox120', 'safari17.5'],
    license: { fileName: 'LICENSES.md' },
  },
};
